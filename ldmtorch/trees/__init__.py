"""Decision-tree clustering of contexts, from statistics that add up."""

from ldmtorch.trees._contexts import Contexts
from ldmtorch.trees._grow import grow_tree, grow_tree_from_shortlists
from ldmtorch.trees._moments import Moments
from ldmtorch.trees._tree import Tree

__all__ = ["Contexts", "Moments", "Tree", "grow_tree", "grow_tree_from_shortlists"]
