"""Users' files: tables in, and regimes and recommendations out."""
