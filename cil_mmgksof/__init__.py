"""Dynamic CT from few views: images and their optical flow, estimated together (MMGKS-OF)."""

__version__ = "0.1.0"
