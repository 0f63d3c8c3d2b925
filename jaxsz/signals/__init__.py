"""From a file or an array to leads in µV at one rate. No JAX."""
