"""Pictures of frames, flow and convergence."""

from .frames import plot_frames, plot_result, save_animation

__all__ = ["plot_frames", "plot_result", "save_animation"]
