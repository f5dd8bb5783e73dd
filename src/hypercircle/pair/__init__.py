"""An admissible pair (v, tau), whichever method made it: its spaces, its fields, and what users get of them."""
