"""MATPOWER cases, and the small part of MATLAB that they are written in. Nothing is run."""
