"""Stage 4. From a path in steps to one with named arcs, exact switch times and a mesh that is fine enough."""
