"""From text to seizures: encodings, tables, event files and the notes of EDF+. No JAX."""
