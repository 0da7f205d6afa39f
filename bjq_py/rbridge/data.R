# Tables, taken apart into plain vectors that Python can put together again.

from_package <- function(name, package) {
  # Some data sets share a file of another name, and are found only as lazy data.
  lazy <- getNamespaceInfo(loadNamespace(package), "lazydata")
  if (exists(name, lazy, inherits = FALSE)) return(describe_table(lazy[[name]], name))
  found <- new.env()
  suppressWarnings(utils::data(list = name, package = package, envir = found))
  if (!exists(name, found, inherits = FALSE)) {
    stop("package ", package, " ", utils::packageVersion(package), " has no data set '", name, "'")
  }
  describe_table(found[[name]], name)
}

from_rds <- function(path) describe_table(read_with(readRDS, path), basename(path))

# R's own errors about a damaged file do not name it.
read_with <- function(reader, path, ...) {
  withCallingHandlers(
    tryCatch(reader(path, ...), error = function(error) {
      stop("cannot read ", path, ", which may be damaged or cut short: ", conditionMessage(error))
    }),
    # R would go on with an empty vector in its place.
    warning = function(w) if (grepl("ALTVEC", conditionMessage(w))) {
      stop("cannot read ", path, ": ", sub(";.*", "", conditionMessage(w)),
           ". Install that package in R, or try bjq_py.read_table")
    }
  )
}

from_rda <- function(path, name) {
  found <- new.env()
  held <- read_with(load, path, envir = found)
  if (is.null(name) && length(held) == 1) name <- held
  if (!isTRUE(name %in% held)) {
    stop("the file holds ", toString(sQuote(held, FALSE)), ". Choose one with name=")
  }
  describe_table(found[[name]], name)
}

describe_table <- function(table, name) {
  if (is.table(table) || (is.matrix(table) && !inherits(table, "Surv"))) {
    table <- as.data.frame(table, stringsAsFactors = FALSE)
  }
  if (is.data.frame(table)) {
    index <- if (.row_names_info(table) > 0) describe_vector(attr(table, "row.names"), "row names")
    return(list(n = nrow(table), index = index, columns = describe_parts(table, names(table))))
  }
  if (!is.atomic(table) || is.null(table)) {
    stop("'", name, "' is of class ", class(table)[1], ", which is not a table")
  }
  index <- if (is.null(dim(table)) && !is.null(names(table))) describe_vector(names(table), "names")
  list(n = NROW(table), index = index, columns = describe_column(table, name))
}

describe_parts <- function(parts, labels) {
  c(list(), unlist(unname(Map(describe_column, unclass(parts), labels)), recursive = FALSE))
}

# A column with columns of its own becomes several, named as R prints them.
describe_column <- function(column, name) {
  # Any method on one of lubridate's S4 columns would need that package. Its slots are attributes.
  if (isS4(column) && is.atomic(column)) return(list(describe_vector(asS4(column, FALSE, FALSE), name)))
  if (is.data.frame(column)) return(describe_parts(column, paste(name, names(column), sep = ".")))
  if (length(dim(column)) > 2) stop("column '", name, "' has more than two dimensions")
  if (!is.matrix(column)) return(list(describe_vector(column, name)))
  if (inherits(column, "Surv")) column <- unclass(column)
  labels <- if (is.null(colnames(column))) seq_len(ncol(column)) else colnames(column)
  parts <- lapply(seq_len(ncol(column)), function(j) column[, j])
  describe_parts(parts, if (ncol(column) == 1) name else paste(name, labels, sep = "."))
}

# What the attributes mean is decided in Python, as for a file that is read without R.
describe_vector <- function(x, name) {
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  values <- plain(x)
  if (is.null(values)) {
    kind <- c(setdiff(oldClass(x), "AsIs"), typeof(x))[1]
    stop("column '", name, "' is of type ", kind, ". Convert or drop it in R")
  }
  kept <- Filter(length, lapply(attributes(x), plain))
  if (!is.null(kept[["labels"]])) kept$label_names <- plain(names(attr(x, "labels")))
  if (inherits(x, "integer64")) values <- writeBin(values, raw())
  list(name = enc2utf8(name), kind = typeof(x), values = values, attributes = if (length(kept)) kept)
}

plain <- function(x) {
  if (!typeof(x) %in% c("logical", "integer", "double", "character")) return(NULL)
  attributes(x) <- NULL
  if (is.character(x)) enc2utf8(x) else x
}
