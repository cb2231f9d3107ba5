"""The prescribed-performance filter of Hashim, Abouheaf and Abido (2021), as an observer."""
