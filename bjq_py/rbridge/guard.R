# Call a function so that it leaves nothing behind, and hand back all that it had to say.
guarded <- function(fun, arguments, folder) {
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  kind <- RNGkind()
  attached <- search()
  sinks <- sink.number()
  home <- setwd(folder)
  # Forking a process that Python owns can hang, and the results are the same without.
  saved <- options(mc.cores = 1L)
  on.exit({
    while (sink.number() > sinks) sink()
    for (name in setdiff(search(), attached)) detach(name, character.only = TRUE, force = TRUE)
    options(saved)
    if (!is.null(home)) setwd(home)
    suppressWarnings(do.call(RNGkind, as.list(kind)))
    if (is.null(seed)) {
      rm(".Random.seed", envir = globalenv())
    } else {
      assign(".Random.seed", seed, envir = globalenv())
    }
  })
  RNGkind("default", "default", "default")
  printed <- file.path(folder, "printed.txt")
  sink(printed)

  warned <- character()
  result <- tryCatch(
    withCallingHandlers(
      list(value = do.call(fun, arguments)),
      warning = function(w) {
        warned <<- union(warned, conditionMessage(w))
        tryInvokeRestart("muffleWarning")
      },
      message = function(m) tryInvokeRestart("muffleMessage")
    ),
    error = function(e) list(error = conditionMessage(e))
  )
  while (sink.number() > sinks) sink()
  c(result, list(warnings = enc2utf8(warned), printed = readLines(printed, warn = FALSE)))
}

# Each package's version, or "" if it is not installed.
versions <- function(packages) {
  vapply(packages, function(name) {
    if (nzchar(system.file(package = name))) utils::packageDescription(name)$Version else ""
  }, "", USE.NAMES = FALSE)
}
