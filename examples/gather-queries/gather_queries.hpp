#pragma once

#include <attn2d/schedule/registry.hpp>

/// Keys and values stay where they are. Every rank gathers all the queries, attends to its own
/// keys, and sends the partial results to the queries' owners, which merge them.
attn2d::Algorithm gather_queries();
