"""What can be asked of a solution, and what any right answer satisfies."""
