"""`dvfsd advise`: where on a host a goal is worth having, and which."""
