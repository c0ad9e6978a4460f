"""How often explain names the right cause, and how often one that is not there."""
