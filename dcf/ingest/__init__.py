"""Long tables in, validated blocks of a trial out."""
