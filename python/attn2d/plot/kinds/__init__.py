"""One module for each kind of picture. Each has `draw(request) -> Picture`."""
