"""What dvfsd writes, who owns it, and how it is given back. `restore` needs only the standard library."""
