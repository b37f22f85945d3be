"""What all protocols share: requests, routes, authorisation, forms and error replies."""
