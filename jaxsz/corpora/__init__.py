"""A reader for each kind of corpus, which gives its recordings and seizures. No JAX."""
