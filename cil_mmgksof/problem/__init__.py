"""What is solved for: measurements and their noise, views and their times, and grids."""
