"""The method of characteristics: each frame comes from trajectories alone."""
