"""Running a recipe: its settings, its folder and its result files."""
