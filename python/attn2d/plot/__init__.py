"""Draws the results and traces of attn2dsim and attn2drun."""
