"""What all layers share: the base class, heads, links, timing and statistics."""
