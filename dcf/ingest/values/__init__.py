"""Understanding values: what the text and numbers of a column mean, whatever file held them."""
