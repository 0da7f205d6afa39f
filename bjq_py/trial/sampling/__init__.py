"""Who is who: ids, clusters, strata and weights, and the folds that respect them."""
