"""What all file formats share: sources of bytes, text encodings, grids of cells and skipped rows."""
