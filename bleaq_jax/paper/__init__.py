"""The algorithm of Sinha, Malo and Deb (arXiv:1303.3901) as published, and its nested baseline."""
