pub mod connections;
pub mod model_list;
pub mod overload;
pub mod reload;
pub mod request_limits;
pub mod route_table;
pub mod routes;
pub mod shutdown;
