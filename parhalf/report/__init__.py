"""Text, pictures and exports of a result."""
