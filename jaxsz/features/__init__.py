"""Pure functions from raw windows to a network's input.

They take NumPy or JAX arrays, work under `jax.jit`, and stay finite on flat leads.
"""

from jaxsz.features.bands import log_bands
from jaxsz.features.fft import fft_correlations, fft_magnitudes
from jaxsz.features.lfcc import log_lfcc
from jaxsz.features.saliency import as_image, saliency_maps
from jaxsz.features.sinc import initial_bands, sinc_filters, sinc_magnitudes
from jaxsz.features.spectrogram import log_spectrogram, power_spectrogram
from jaxsz.features.stft import log_stft

__all__ = [
    "as_image",
    "fft_correlations",
    "fft_magnitudes",
    "initial_bands",
    "log_bands",
    "log_lfcc",
    "log_spectrogram",
    "log_stft",
    "power_spectrogram",
    "saliency_maps",
    "sinc_filters",
    "sinc_magnitudes",
]
