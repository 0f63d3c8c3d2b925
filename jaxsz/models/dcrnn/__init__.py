"""The diffusion convolutional recurrent network of Tang et al. (2022)."""
