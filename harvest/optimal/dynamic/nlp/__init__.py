"""Stage 2. The collocation NLP on a given mesh: coarsely by IPOPT, and with named arcs by `interior`."""
