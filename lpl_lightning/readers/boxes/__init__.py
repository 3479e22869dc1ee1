"""Reading boxes, each of which becomes an example of its own."""
