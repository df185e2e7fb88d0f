"""What all routes share: access control, request bodies, query parameters and replies."""
