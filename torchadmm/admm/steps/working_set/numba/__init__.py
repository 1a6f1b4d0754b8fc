"""The step on a CPU. A safe screening bound lets it skip most codes and miss none."""
