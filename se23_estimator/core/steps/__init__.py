"""What the filter does with a frame. `process.process_frame` has the steps in order."""
