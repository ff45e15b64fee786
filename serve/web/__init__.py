"""HTTP: what a request must pass, how its images are read, and the pages that describe the server."""
