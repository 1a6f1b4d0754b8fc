"""The experiments of Wohlberg (2017), for `reproduce_paper.py`."""
