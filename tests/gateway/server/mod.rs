pub mod connections;
pub mod model_list;
pub mod overload;
pub mod reload;
pub mod routes;
pub mod shutdown;
pub mod stated_limits;
