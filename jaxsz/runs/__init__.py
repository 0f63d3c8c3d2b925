"""A run: its folder, its provenance, its processes and the weights that it borrows."""
