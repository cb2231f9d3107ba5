"""The nodes and the player: wiring only."""
