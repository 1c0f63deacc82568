from koopjax._fitting import search


def search_from(problem, point, method, options):
    return search.refine(problem, search.approach(problem, point, options), options)
