"""What large problems need: grids, tiles, sketches and multiscale starts."""
