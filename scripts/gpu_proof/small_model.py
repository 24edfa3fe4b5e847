"""A Llama in plain PyTorch, since the proof's machine may have nothing else."""

from typing import Any

import torch
from attn2d.torch import ContextParallel
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, silu


class _Layer(nn.Module):
    def __init__(self, config: dict[str, Any], plan: ContextParallel) -> None:
        super().__init__()
        hidden, inner = config["hidden_size"], config["intermediate_size"]
        self.plan, self.dim = plan, config["head_dim"]
        width, kv_width = (config[f"num_{x}_heads"] * self.dim for x in ("attention", "key_value"))
        self.qkv = nn.ModuleList(nn.Linear(hidden, x, False) for x in (width, kv_width, kv_width))
        self.out = nn.Linear(width, hidden, False)
        self.gate, self.up = nn.Linear(hidden, inner, False), nn.Linear(hidden, inner, False)
        self.down = nn.Linear(inner, hidden, False)
        self.attention_norm, self.mlp_norm = nn.RMSNorm(hidden), nn.RMSNorm(hidden)

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        normed = self.attention_norm(x)
        q, k, v = (linear(normed).unflatten(2, (-1, self.dim)) for linear in self.qkv)
        q, k = (torch.addcmul(y * cos, y.roll(self.dim // 2, 3), sin) for y in (q, k))
        x = x + self.out(self.plan.attention(q, k, v).flatten(2))
        normed = self.mlp_norm(x)
        return torch.add(x, self.down(silu(self.gate(normed)) * self.up(normed)))


class SmallModel(nn.Module):
    """Gives the loss of tokens of [batch, seq]. `config` is as in a config.json."""

    def __init__(self, config: dict[str, Any], plan: ContextParallel) -> None:
        super().__init__()
        hidden, vocabulary = config["hidden_size"], config["vocab_size"]
        self.embedding = nn.Embedding(vocabulary, hidden)
        self.layers = nn.ModuleList(
            _Layer(config, plan) for _ in range(config["num_hidden_layers"])
        )
        self.head = nn.Sequential(nn.RMSNorm(hidden), nn.Linear(hidden, vocabulary, False))
        half = config["head_dim"] // 2
        angles = plan.positions[:, None, None] * 1e4 ** (-torch.arange(half) / half)
        self.cos = nn.Buffer(angles.cos().repeat(1, 1, 2))
        self.sin = nn.Buffer(torch.cat([-angles.sin(), angles.sin()], 2))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens)
        for layer in self.layers:
            x = layer(x, self.cos, self.sin)
        return cross_entropy(self.head(x).flatten(0, 1).float(), tokens.roll(-1, 1).flatten())
