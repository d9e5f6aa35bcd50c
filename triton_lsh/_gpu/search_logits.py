from .search.logits import launch

__all__ = ["launch"]
