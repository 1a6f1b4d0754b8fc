"""Both methods on a CPU. They are the compiled active set, with other rules for the next atom."""
