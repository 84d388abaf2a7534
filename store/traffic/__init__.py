"""What the wire log's windows say: each stream's frames, whether a link's ends agree, and the totals."""
