"""What the page is sent. None of it is a public format."""
