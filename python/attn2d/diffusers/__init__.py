"""Context parallelism for the diffusion transformers of Hugging Face diffusers."""

from attn2d.diffusers.parallel import parallelize

__all__ = ["parallelize"]
