"""The methods that a route is made of. Each is `method(problem, start, goal, budget)`.

A method leaves its arguments as they are, and returns an `Attempt`. It returns None if it foresees that its
budget will not do.
"""
