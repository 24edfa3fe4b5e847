#pragma once

#include "attn2d/sim/step/layout.hpp"
#include "attn2d/sim/step/simulation_cache.hpp"

// Recurrent and convolution layers, on the layout that an algorithm gives the model's attention.
namespace attn2d {

/// Of one layer and micro-batch, in the fastest way that the options allow. With packs it is a
/// mean, but memory is the most. It is nothing where the ranks do not share out the tokens.
MixerCost mixer_cost(const recurrent::Shape& shape, const Spec& spec, const Layout& layout,
                     const StepOptions& options, SimulationCache& simulations);

/// The faster way for one layer, by the analytic engine.
recurrent::Way choose_way(const recurrent::Shape& shape, const Schedule& attention,
                          const Topology& topology);

}  // namespace attn2d
