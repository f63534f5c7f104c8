//! Connections from clients and to providers: HTTP/2, TLS, proxies and pooling.

use std::io::{BufRead, BufReader, Write, copy};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;

use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ClientConnection, StreamOwned};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::support::*;

async fn stream_over_http2(socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> String {
    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket));
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::post("https://localhost/v1/chat/completions");
    let request = request.body(streamed(chat("echo")).to_string()).unwrap();
    let body = sender.send_request(request).await.unwrap().into_body();
    String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap()
}

#[tokio::test]
async fn http2_works_without_tls() {
    let gateway = Gateway::start("providers: {echo: {}}");
    let socket = tokio::net::TcpStream::connect(gateway.address)
        .await
        .unwrap();
    assert_has(&stream_over_http2(socket).await, "[DONE]");
}

#[tokio::test]
async fn tls_serves_http1_and_http2_with_files_relative_to_the_config() {
    let authority = Authority::new();
    let sandbox = Sandbox::new()
        .file("etc/c.pem", &authority.certificate_pem)
        .file("etc/k.pem", &authority.key_pem)
        .file("root.pem", &authority.root_pem)
        .file(
            "etc/gw.yaml",
            "listen: 127.0.0.1:0\ntls: {cert_file: c.pem, key_file: k.pem}\nproviders: {echo: {}}",
        );
    let gateway = sandbox.start_with(&["run", "etc/gw.yaml"]);
    let name = || "localhost".try_into().unwrap();

    let request = gateway.chat("echo");
    let session = ClientConnection::new(authority.client("http/1.1"), name()).unwrap();
    let mut socket = StreamOwned::new(session, request.connect());
    socket.write_all(&request.bytes()).unwrap();
    Response::read(socket).expect(200);

    let socket = tokio::net::TcpStream::connect(gateway.address)
        .await
        .unwrap();
    let socket = tokio_rustls::TlsConnector::from(authority.client("h2")).connect(name(), socket);
    assert_has(&stream_over_http2(socket.await.unwrap()).await, "[DONE]");

    let url = format!("https://{}", gateway.address);
    sandbox.run(&["health", "--url", &url]).expect(1);
    sandbox
        .run(&["health", "--url", &url, "--ca-file", "root.pem"])
        .expect(0);
}

#[test]
fn a_providers_certificate_must_come_from_the_systems_roots_or_its_ca_file() {
    let authority = Authority::new();
    let provider = Provider::serve(Some(authority.server()), |_, connection| {
        connection.completion()
    });
    let (trusting, plain) = (provider.entry("ca_file: root.pem"), provider.entry(""));
    let config = format!("providers: {{groq: {trusting}, xai: {plain}}}");
    let sandbox = Sandbox::new().file("root.pem", &authority.root_pem);
    let gateway = sandbox.start(&config);
    gateway
        .chat("xai/m")
        .send()
        .expect_error(502, "upstream_unreachable");
    assert!(provider.requests().is_empty());
    gateway.chat("groq/m").send().expect(200);
    drop(gateway);

    let gateway = sandbox.env("SSL_CERT_FILE", "root.pem").start(&config);
    gateway.chat("xai/m").send().expect(200);
}

/// An HTTP proxy that tunnels to `destination` alone, and reports the head of each request.
fn tunnel_to(destination: SocketAddr) -> (SocketAddr, mpsc::Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (report, reports)) = (listener.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            let _ = report.send(lines.take_while(|line| !line.is_empty()).collect());
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
            let server = TcpStream::connect(destination).unwrap();
            for (from, to) in [(&client, &server), (&server, &client)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                thread::spawn(move || copy(&mut from, &mut to));
            }
        }
    });
    (address, reports)
}

#[test]
fn https_proxy_and_no_proxy_are_honoured() {
    let authority = Authority::new();
    let provider = Provider::serve(Some(authority.server()), |_, connection| {
        connection.completion()
    });
    let (proxy, reports) = tunnel_to(provider.address);
    let config = format!(
        "providers: {{openai: {}}}",
        provider.entry("ca_file: root.pem")
    );
    let sandbox = Sandbox::new().file("root.pem", &authority.root_pem);
    let sandbox = sandbox.env("HTTPS_PROXY", &format!("http://u:p@{proxy}"));

    sandbox.start(&config).chat("gpt-4o").send().expect(200);
    let head = reports.try_recv().unwrap();
    assert_has(&head, &format!("CONNECT {}", provider.address));
    assert_has(&head, "Basic dTpw");

    sandbox
        .env("no_proxy", "127.0.0.1")
        .start(&config)
        .chat("gpt-4o")
        .send()
        .expect(200);
    assert!(reports.try_recv().is_err());
}

#[test]
fn connections_to_a_provider_are_reused() {
    let provider = Provider::plain();
    let gateway = Gateway::with_provider(&provider, "");
    for _ in 0..10 {
        gateway.chat("gpt-4o").send().expect(200);
    }
    assert_eq!(provider.connections(), 1);
}

#[test]
fn a_pooled_connection_that_the_provider_closes_fails_no_request() {
    let closes_when_idle: fn(&RecordedRequest, &mut ProviderConnection) = |_, connection| {
        connection.completion();
        connection.hang_up();
    };
    let closes_on_reuse: fn(&RecordedRequest, &mut ProviderConnection) =
        |received, connection| match received.reuses {
            0 => connection.completion(),
            _ => connection.hang_up(),
        };
    for script in [closes_when_idle, closes_on_reuse] {
        let gateway = Gateway::with_provider(&Provider::new(script), "");
        for _ in 0..10 {
            gateway.chat("gpt-4o").send().expect(200);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_client_that_stops_reading_times_out() {
    let provider = Provider::new(
        |received, connection| match received.json()["stream"] == true {
            false => connection.json(200, &json!({"text": "x".repeat(3 << 20)})),
            true => {
                connection.start_stream();
                while connection.is_open {
                    connection.delta(&"x".repeat(50_000));
                }
            }
        },
    );
    let server = "server: {max_buffered_bytes: 5000000, timeouts: {stall_seconds: 0.5}}";
    let gateway = Gateway::with_provider(&provider, server);
    let socket = tokio::net::TcpStream::connect(gateway.address)
        .await
        .unwrap();
    let mut client = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    let handshake = client
        .initial_stream_window_size(65_535)
        .handshake(TokioIo::new(socket));
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let mut send = |body: Value| {
        let request =
            http::Request::post("http://localhost/v1/chat/completions").header("x-api-key", KEY);
        sender.send_request(request.body(body.to_string()).unwrap())
    };
    let read = send(chat("gpt-4o")).await.unwrap().collect().await.unwrap();
    assert_eq!(read.to_bytes().len(), (3 << 20) + 11);

    let _unread = (
        send(chat("gpt-4o")).await,
        send(streamed(chat("gpt-4o"))).await,
    );
    gateway.logged("status=499");
    eventually("the memory was free", || {
        gateway.chat("gpt-4o").send().status == 200
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn an_http2_connection_is_idle_only_while_it_has_no_open_stream() {
    let pause = std::time::Duration::from_millis(1500);
    let provider = Provider::new(move |request, connection| {
        if request.json()["stream"] == true {
            connection.start_stream();
            connection.delta("Hello");
            thread::sleep(pause);
            connection.finish_chat();
        } else {
            thread::sleep(pause);
            connection.completion();
        }
    });
    let gateway = Gateway::with_provider(&provider, "server: {timeouts: {header_seconds: 0.5}}");
    let socket = tokio::net::TcpStream::connect(gateway.address).await;
    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket.unwrap()));
    let (mut sender, connection) = handshake.await.unwrap();
    let connection = tokio::spawn(connection);
    for body in [chat("gpt-4o"), streamed(chat("gpt-4o")), chat("unknown")] {
        let request =
            http::Request::post("http://localhost/v1/chat/completions").header("x-api-key", KEY);
        let response = sender.send_request(request.body(body.to_string()).unwrap());
        let response = response.await.expect("the connection is still open");
        response.collect().await.unwrap();
    }
    eventually("the idle connection was closed", || {
        connection.is_finished()
    });
}
