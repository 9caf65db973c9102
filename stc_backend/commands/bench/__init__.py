"""`python -m stc bench`: cases, peers, timing and plots. `command` is the way in."""
