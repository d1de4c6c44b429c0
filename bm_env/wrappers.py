"""Stored specs refer to the wrappers by this module."""

from bm_env.env.shaping import ShapedReward, VectorShapedReward

__all__ = ["ShapedReward", "VectorShapedReward"]
