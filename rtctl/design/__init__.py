"""One module for each method: a rig and options in, a controller out."""
