"""The proof of attn2d on one GPU. docs/gpu.md says what each stage shows."""
