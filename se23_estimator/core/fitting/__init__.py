"""One frame by itself: its points, wrong matches, the pose fit and the mirror pose."""
