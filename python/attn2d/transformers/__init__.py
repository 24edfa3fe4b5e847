"""Context parallelism for the causal language models of Hugging Face transformers."""

from attn2d.transformers.parallel import ParallelModel, parallelize

__all__ = ["ParallelModel", "parallelize"]
