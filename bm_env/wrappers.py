"""Stored specs name the wrappers here."""

from bm_env.env.shaping import ShapedReward, VectorShapedReward

__all__ = ["ShapedReward", "VectorShapedReward"]
